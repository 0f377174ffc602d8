"""Optional fast forms of the plain equations. `choice.py` says when each one runs, and `no_shortcuts` turns all off."""
