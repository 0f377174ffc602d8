# The paper's figures if its "5" was the standard deviation of shadowing. See docs/paper.md.
# mmimo reproduce --config paper_5db
shadowing_db: 5
