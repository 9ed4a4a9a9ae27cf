"""What an instrument does to the sky, and how its maps are turned into weighted a_ℓm."""
