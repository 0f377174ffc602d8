# Each base station shares its power among its users, with M-MMSE precoders.
# mmimo power-opt --config downlink
direction: downlink
