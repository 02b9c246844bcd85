"""The one likelihood of an event: predicted light, hits and the response of the sensors give a
loss.
"""
