"""The only code that touches cffi: typed wrappers over `csrc/dumpy.h`."""
