"""The IAEA's formats: those of the EXFOR library, and R33 of its ion-beam library."""
