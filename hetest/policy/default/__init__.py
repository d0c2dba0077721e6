"""The families that the default test and the confirmed subgroups search."""
