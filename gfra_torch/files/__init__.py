"""The files that users bring and the files that the library writes. None is ever unpickled."""
