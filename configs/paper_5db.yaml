# The paper's figures if its "5" was the standard deviation of shadowing. See docs/paper.md.
# mmimo reproduce --config configs/paper_5db.yaml
shadowing_db: 5
