"""The public results, which hand each question to the layers below."""
