"""What other vehicles tell: the leader's position, and reports from all traffic ahead."""
