"""Models to and from HTK and Kaldi."""
