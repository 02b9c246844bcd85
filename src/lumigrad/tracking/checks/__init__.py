"""Whether the data agree with the model, and if not, why.

`goodness` judges one fit. Each event also leaves `evidence`, which a `run` adds up.
"""
