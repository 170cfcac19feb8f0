"""StoNED: its model, its least-squares programs and its results."""
