"""Where sensors, modules or strings stand, from the times of prompt light."""
