"""From a sheet to data sets, in the units and the frame that the solver uses."""
