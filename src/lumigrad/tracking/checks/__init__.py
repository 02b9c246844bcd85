"""Whether the data agree with the model, and if they do not, why.

`goodness` judges one fit. Each of `values`, `sensors`, `scales` and `numbering` takes a little
evidence from every event and adds it up, and `run` asks them for the likely cause of a misfit.
"""
