"""Signal processing: filters, scaling, quality verdicts and artefact removal, in NumPy alone."""
