# The paper's figures with its stated parameters: shadowing has a variance of 5, so a standard deviation of √5 dB.
# mmimo reproduce --config paper_stated
shadowing_db: 2.2360679775
