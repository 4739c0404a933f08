"""Each module here has `run()`, which yields `Row`s, and is found by itself."""
