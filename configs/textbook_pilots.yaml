# The textbook's example with half its pilots, chosen together with the powers.
# mmimo power-opt --config textbook_pilots
layout: square
peak_watts: 0.1
pilot_allocation: optimize
pilot_lengths: [20]
train_on: deterministic  # Beamspace alone: polishing on Monte Carlo adds little here.
scoring_blocks: 40  # The table has eleven rows to score.
