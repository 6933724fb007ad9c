"""`sleeprt fetch`: the open cohorts, from their hosts to a manifest. It needs no torch."""
