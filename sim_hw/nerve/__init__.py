"""Nerve signals with known spike times: myelinated fibres inside a recording cuff."""
