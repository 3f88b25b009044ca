"""An ensemble of networks, as a kind of dynamics."""
