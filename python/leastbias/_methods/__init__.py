"""The methods, a folder for each kind of system, over what they share."""
