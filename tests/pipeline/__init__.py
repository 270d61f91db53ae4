"""Tests of make, its tools and `levelcross.publishing`."""
