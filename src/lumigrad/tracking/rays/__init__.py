"""The paper's own track fit: every step traces relaxed rays.

Slow, but it assumes nothing of the medium.
"""
