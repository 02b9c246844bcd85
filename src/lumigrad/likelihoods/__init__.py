"""The one likelihood of an event, which every fit of tracks uses.

A `hypothesis` gives `nodes`, a `model` carries their light to the sensors, and `loss` compares it
with what was `observed`. `event` offers that to users, and `linearise` and `anchored` make it
fast for the fit.
"""
