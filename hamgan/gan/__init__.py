"""The neural GAN, with its data module and its monitor of sample quality."""
