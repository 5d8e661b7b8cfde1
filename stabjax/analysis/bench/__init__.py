"""The comparison of methods: who counts, what is recorded, and the study that the manual gives."""
