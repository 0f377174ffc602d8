"""From the received payload and an estimate to symbols with their noise."""
