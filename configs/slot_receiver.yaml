# The convolutional receiver on an OFDM slot. It assumes slower users and shorter delays than the channel has.
# The coded link needs the sionna extra; without it, remove code_rate.
# mmimo learned-receiver --config slot_receiver
slot: combs
num_cells: 21
delay_spread_s: 1.0e-6
doppler_hz: 600
assumed_delay_spread_s: 3.0e-7
assumed_doppler_hz: 100
snr_db: [-5, 0, 5]
num_steps: 400
test_drops: 3
code_rate: 0.5
