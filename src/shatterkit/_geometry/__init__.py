"""Spaces, the sphere, HEALPix, and a catalogue's trees."""
