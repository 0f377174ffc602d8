# The paper's figures and claims on clusters without a seam, which is what it intends. See docs/paper.md.
# mmimo reproduce --config paper_no_seam
seam: false
