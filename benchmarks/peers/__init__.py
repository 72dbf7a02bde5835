"""The methods that ours is compared with. None shares code with the package."""
