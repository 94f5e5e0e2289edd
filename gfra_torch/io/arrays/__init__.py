"""Named arrays in NumPy, MATLAB and HDF5 files. Sizes are checked before anything is loaded."""
