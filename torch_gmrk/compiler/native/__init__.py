"""From scalar statements to C, to machine code, and to a running job."""
