"""Private tables on Spark. `shuffle.py` says why bounding on the executors keeps the claim."""
