# The four combiners against the number of antennas, at two SNRs.
# mmimo evaluate --config sweep
num_antennas: [50, 100, 200, 400]
snr_db: [-10, 0]
combiner: [m-mmse, s-mmse, m-zf, mf]
