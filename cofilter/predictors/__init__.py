"""What all predictors share, the Kalman baseline, and the windows of users' learners."""
