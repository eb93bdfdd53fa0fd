"""What software-defined radios write: raw samples and SigMF."""
