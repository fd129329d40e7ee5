"""The wavelet transform: any filter bank, and a faster Haar."""
