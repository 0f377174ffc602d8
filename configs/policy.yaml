# A learned policy. Apply it with: mmimo power-opt --policy RUN/policy.pt
# mmimo train-policy --config policy
objective: proportional-fair  # or sum
num_steps: 5500
variety: 0.15  # the share of steps on other network sizes
