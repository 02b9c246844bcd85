"""What a sensor makes of the light that reaches it."""
