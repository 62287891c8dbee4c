"""Check a quimb network, group its tensors, and reduce it to factors."""
