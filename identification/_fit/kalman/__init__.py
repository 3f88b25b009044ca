"""The Kalman filter of recorded transitions, and what its innovations show."""
