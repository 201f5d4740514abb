"""Recordings in the formats of their own fields, each read by that field's library.

Signals sampled at a rate (WFDB, EDF, audio, miniSEED, TDMS) meet in `signals`. Arrays with named
dimensions (NetCDF, Zarr, xarray) meet in `variables`.
"""
