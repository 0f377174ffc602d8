"""From the received pilots to a `ChannelEstimate`."""
