"""The search for pilots, which alternates with that for powers."""
