"""Members that an earlier release offered on top of the fast forms."""
