"""The best removal (Kůdela 2019, equation 4.2.7), and proven bounds on it. Start with `best_removal`."""
