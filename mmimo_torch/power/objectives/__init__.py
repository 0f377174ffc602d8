"""What power control maximises. Each objective is one class, and `listed.py` names them."""
