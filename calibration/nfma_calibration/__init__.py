"""Close the loop with RF measurements."""
