# A common peak limit in physical units. The cell edge then has an SNR near 0 dB, and full power is a strong baseline.
# mmimo power-opt --config peak_power
peak_dbm: 23
noise_dbm: -94
gain_at_1m_db: -17
