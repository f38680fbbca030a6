heatlab_step,controller=mpc,format=1,run_id=lab-612f0a,synthetic=true indoor_c=19.900000,measured_c=19.939295,outdoor_c=8.340000,ghi_w_m2=0.000000,price_eur_mwh=125.290000,low_c=20.000000,high_c=23.000000,requested=0i,applied=1i,power_w=2000.000000,cost_eur=0.020881667,quality="ok",objective_eur=0.020881667 1733076000
heatlab_step,controller=mpc,format=1,run_id=lab-612f0a,synthetic=true indoor_c=20.402261,measured_c=20.351612,outdoor_c=8.340000,ghi_w_m2=0.000000,price_eur_mwh=125.290000,low_c=20.000000,high_c=23.000000,requested=0i,applied=1i,power_w=2000.000000,cost_eur=0.020881667,quality="ok",objective_eur=0.020881667 1733076300
heatlab_event,controller=mpc,format=1,kind=start,nth=1,run_id=lab-612f0a,synthetic=true message="The lab starts." 1733076000
heatlab_event,controller=mpc,format=1,kind=control,nth=2,run_id=lab-612f0a,synthetic=true message="The mode is control. heatlab commands the heaters." 1733076000
heatlab_twin,controller=mpc,format=1,run_id=lab-612f0a,synthetic=true drifting=0i 1733076000
heatlab_twin,controller=mpc,format=1,run_id=lab-612f0a,synthetic=true drifting=0i 1733076300
