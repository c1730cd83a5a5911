"""What a competent user would write without sqdp. Nothing here imports it."""
