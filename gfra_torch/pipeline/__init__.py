"""The stages that a window passes: a front end, a detector and a decoder."""
