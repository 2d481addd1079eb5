"""What users look at: the HTML report, and exports for ParaView and as pictures."""
