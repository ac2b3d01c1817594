"""What a result means, in the units and words of the data. Pictures are in :mod:`jaxpmr.plot`."""
