# What joint control adds: hold the pilots at channel inversion. The other controls are pilot, equal and joint.
# mmimo power-opt --config payload_only
control: payload
