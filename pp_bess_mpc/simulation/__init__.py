"""The loop of a run: policy, plant, accounts and record. `loop.py` is the place to begin."""
